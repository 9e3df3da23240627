"""The frame, templates, styles and scripts of the pages that open in a browser."""
