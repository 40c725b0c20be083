"""Text, HTML, Markdown and LaTeX. Nothing here knows the objects that it shows."""
