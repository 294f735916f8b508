"""Names that HTML, Plotly or matplotlib would read as something else."""

LABELS = [
    "</script><script>ran=1</script>",
    "<img src=x onerror=ran=1>",
    '<a href="#away">link</a>',
    "<b>bold</b> &amp;",
    "%{x} ${y}",
    "_$\\nosuch$",
    "<!--<script>",
]
GENES = [f"{label}1" for label in LABELS]
KEY = "<b>$\\type$"
TIME_KEY = "<b>$\\day$"
