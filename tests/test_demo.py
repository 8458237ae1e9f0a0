from examples import train_digits


def test_demo_learns_where_jax_is_stuck():
    scores = train_digits.main()
    assert scores["ordinary start", "clarke_grad"] >= 0.9
    assert scores["hidden layer at zero", "clarke_grad"] >= 0.9
    assert scores["hidden layer at zero", "jax.grad"] < 0.2
