"""The validation report: what is measured, how it is judged, and the page that shows it."""
