"""How is a posterior drawn?"""
