"""From the forms of a formulation to matrices and vectors on its two spaces."""
