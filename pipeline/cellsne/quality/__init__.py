"""How far to believe a map: measures, reliability and diagnoses. Arrays in, numbers out."""
