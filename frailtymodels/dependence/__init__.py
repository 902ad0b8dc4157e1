"""What makes rows alike? The interface, one shared frailty, and several normal effects."""
