"""Train a ReLU network on scikit-learn's digits with `jaxnsd`, beside `jax.grad`.

From an ordinary start the two agree. With the hidden layer at zero every unit sits on its kink,
where JAX takes the slope of relu to be 0, and so never moves that layer.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from tqdm.auto import trange

import jaxnsd

STEPS, BATCH = 1500, 128


def loss(model, images, labels):
    logits = jax.vmap(model)(images)
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def train(model, gradient, images, labels, description):
    optimiser = optax.adam(1e-2)

    @eqx.filter_jit
    def step(model, state, number):
        batch = jax.random.choice(jax.random.key(number), len(labels), (BATCH,))
        updates, state = optimiser.update(
            gradient(loss)(model, images[batch], labels[batch]), state
        )
        return eqx.apply_updates(model, updates), state

    state = optimiser.init(eqx.filter(model, eqx.is_array))
    for number in trange(STEPS, desc=description, leave=False):
        model, state = step(model, state, jnp.asarray(number))
    return model


def accuracy(model, images, labels):
    return float(jnp.mean(jax.vmap(model)(images).argmax(1) == labels))


def main():
    images, labels = load_digits(return_X_y=True)
    split = train_test_split(images / 8 - 1, labels, test_size=0.25, random_state=0)
    images, test_images, labels, test_labels = map(jnp.asarray, split)

    model = eqx.nn.MLP(64, 10, width_size=128, depth=1, key=jax.random.key(0))
    cleared = lambda layer: jax.tree.map(jnp.zeros_like, layer)
    starts = {
        "ordinary start": model,
        "hidden layer at zero": eqx.tree_at(lambda m: m.layers[0], model, replace_fn=cleared),
    }
    gradients = {"jax.grad": eqx.filter_grad, "clarke_grad": jaxnsd.filter_clarke_grad}

    scores = {}
    for start, model in starts.items():
        for name, gradient in gradients.items():
            trained = train(model, gradient, images, labels, f"{name}, {start}")
            scores[start, name] = accuracy(trained, test_images, test_labels)

    print(f"{'Held-out accuracy':24}" + "".join(f"{name:>14}" for name in gradients))
    for start in starts:
        print(f"{start:24}" + "".join(f"{scores[start, name]:14.1%}" for name in gradients))
    return scores


if __name__ == "__main__":
    main()
