"""Fit a parameter through contact in MJX, from a start at first contact.

    pip install mujoco-mjx optax
    python examples/contact.py

A ball at rest is pressed into a soft wall and released. How deep was it pressed, given where it
went? The first guess is a depth of zero, at which the ball just touches. The test for contact ties
there, and `jax.grad` takes the side on which nothing happens. `clarke_grad` takes the side that
we ask for. Compiling it takes several minutes on a CPU.
"""

import jax
import jax.numpy as jnp
import mujoco
import optax
from mujoco import mjx

import jaxnsd

SCENE = """
<mujoco>
  <option gravity="0 0 0" iterations="1" ls_iterations="4"/>
  <worldbody>
    <geom type="plane" size="1 1 0.1"/>
    <body pos="0 0 0.125">
      <joint type="slide" axis="0 0 1"/>
      <geom type="sphere" size="0.125" condim="1"/>
    </body>
  </worldbody>
</mujoco>
"""
TRUE_DEPTH, STEPS = 4.0, 60


def path(model, depth):
    """The positions of the ball during 20 steps. Lengths are in millimetres."""

    def step(data, _):
        data = mjx.step(model, data)
        return data, 1000 * data.qpos[0]

    start = mjx.make_data(model).replace(qpos=jnp.array([-depth / 1000]))
    return jax.lax.scan(step, start, length=20)[1] + depth


def fit(gradient):
    optimiser, gradient = optax.sgd(0.5), jax.jit(gradient)
    depth = jnp.zeros(())
    state = optimiser.init(depth)
    for _ in range(STEPS):
        update, state = optimiser.update(gradient(depth), state)
        depth = optax.apply_updates(depth, update)
    return float(depth)


def main():
    jax.config.update("jax_enable_x64", True)
    model = mjx.put_model(mujoco.MjModel.from_xml_string(SCENE))
    observed = jax.jit(path)(model, TRUE_DEPTH)
    loss = lambda depth: jnp.mean((path(model, depth) - observed) ** 2)

    print(f"The true depth     {TRUE_DEPTH:.3f} mm")
    print(f"With jax.grad      {fit(jax.grad(loss)):.3f} mm")
    print(f"With clarke_grad   {fit(jaxnsd.clarke_grad(loss, direction=1.0)):.3f} mm")


if __name__ == "__main__":
    main()
