"""The navigation filter. It does no I/O and reads no clock.

Body axes are forward-right-down, the world is north-east-down, and units are SI. An error is the truth minus the
estimate. An attitude error is a rotation vector in the world: `true = Exp(error) * estimate`.
"""
