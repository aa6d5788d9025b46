"""The deflated product: its sketch, the scaling of A against B, and its rounding in float32."""

from streamsketch.products.deflated.sketch import DeflatedProduct as DeflatedProduct
