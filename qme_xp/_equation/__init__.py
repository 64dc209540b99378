"""The equation, its structure and its units; what a method proposes for it, and what a solve returns."""
