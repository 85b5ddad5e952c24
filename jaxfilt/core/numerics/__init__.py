"""Linear algebra, sums and derivatives that keep their digits in float32."""
