from jaxmeta.numerics.xla import options


def test_only_an_option_that_xla_does_not_know_is_left_out():
    real = {"xla_embed_ir_in_executable": False}
    assert options.known(real) == real
    assert options.known(real | {"xla_withdrawn_option": 1}) == real
