"""The batched algorithms behind the operators that have no closed form."""
