"""How is a fit printed? Tables as text, HTML, LaTeX, CSV and Word."""
