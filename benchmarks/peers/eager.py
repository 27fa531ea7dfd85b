"""The paper recipe's training step in eager PyTorch, as a baseline for speed.

It is written to be fast: the batch is vectorised, each pair is embedded once, attention is
PyTorch's fused kernel over only the steps so far, nothing is recomputed, and Adam is fused.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from flax import nnx
from torch import Tensor, nn
from torch.nn import functional

from jidad import networks as ours

State = tuple[Tensor, ...]


def _copy(array: Any) -> nn.Parameter:
    return nn.Parameter(torch.tensor(np.array(array, order="C")))


def _linear(layer: nnx.Linear) -> nn.Linear:
    return _layer(layer.kernel[...], layer.bias[...])


def _layer(kernel: Any, bias: Any) -> nn.Linear:
    copy = nn.Linear(*kernel.shape)
    copy.weight, copy.bias = _copy(kernel.T), _copy(bias)
    return copy


def _mlp(mlp: Any) -> nn.Sequential:
    layers = [part for layer in mlp.layers for part in (_linear(layer), nn.ReLU(inplace=True))]
    return nn.Sequential(*layers[:-1])


class Block(nn.Module):
    def __init__(self, block: Any) -> None:
        super().__init__()
        self.heads = block.heads
        self.mlp = nn.Sequential(_linear(block.hidden), nn.ReLU(True), _linear(block.output))
        # PyTorch wants each head's features together, where jidad interleaves the heads.
        order = np.arange(block.query.in_features).reshape(-1, block.heads).T.ravel()
        kernels = [layer.kernel[...][:, order] for layer in (block.query, block.key, block.value)]
        bias = np.pad(block.query.bias[...][order], (0, 2 * len(order)))
        self.project = _layer(np.hstack(kernels), bias)
        self.norms = nn.ModuleList(nn.LayerNorm(norm.num_features) for norm in block.norms)
        for copy, norm in zip(self.norms, block.norms, strict=True):
            copy.weight, copy.bias = _copy(norm.scale[...]), _copy(norm.bias[...])

    def forward(self, rows: Tensor) -> Tensor:
        parts = self.project(rows).unflatten(-1, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        attended = functional.scaled_dot_product_attention(*parts).permute(0, 2, 3, 1).flatten(2)
        rows = self.norms[0](rows + attended)
        return self.norms[1](rows + self.mlp(rows))


class Attention(nn.Module):
    def __init__(self, encoder: ours.Attention) -> None:
        super().__init__()
        self.embed, self.output = _mlp(encoder.embed), _linear(encoder.output)
        self.blocks = nn.Sequential(*map(Block, encoder.blocks))

    def update(self, state: State, pairs: Tensor) -> State:
        return *state, self.embed(pairs)

    def summarise(self, state: State) -> Tensor:
        rows = torch.cat(state, dim=1)
        return rows.shape[1] * self.output(self.blocks(rows).mean(dim=1))


class LSTM(nn.Module):
    def __init__(self, encoder: ours.LSTM) -> None:
        super().__init__()
        width = encoder.width
        self.embed, self.lstm = _mlp(encoder.embed), nn.LSTM(width, width, 2, batch_first=True)
        with torch.no_grad():
            for gates, weights in zip(encoder.gates, self.lstm.all_weights, strict=True):
                copy = _linear(gates)
                values = *copy.weight.split(width, dim=1), copy.bias, 0 * copy.bias
                for weight, value in zip(weights, values, strict=True):
                    weight.copy_(value)

    def update(self, state: State, pairs: Tensor) -> State:
        return self.lstm(self.embed(pairs), state or None)[1]

    def summarise(self, state: State) -> Tensor:
        return state[0][-1]


def locate(free: Tensor, theta: Tensor, noise: Tensor, state: State) -> tuple[Tensor, State]:
    squared_distances = (theta - free[:, None]).square().sum(dim=-1)
    signal = 0.1 + (1 / (1e-4 + squared_distances)).sum(dim=-1)
    return signal.log() + 0.5 * noise, state


def dose(free: Tensor, theta: Tensor, noise: Tensor, state: State) -> tuple[Tensor, State]:
    time, (absorption, elimination, volume) = 24 * free[:, 0].sigmoid(), theta.T
    decay = torch.exp(-elimination * time) - torch.exp(-absorption * time)
    mean = 400 / volume * absorption / (absorption - elimination) * decay
    return mean + torch.sqrt(0.01 * mean**2 + 0.1) * noise, state


def infect(free: Tensor, theta: Tensor, noise: Tensor, state: State) -> tuple[Tensor, State]:
    previous, susceptible, infected = state or torch.tensor([[0.0], [498.0], [2.0]])
    earliest = (previous + 2e-3).clamp(max=100)
    time = earliest + free[:, 0].sigmoid() * (100 - earliest)
    beta, gamma = theta[:, 0] / 500, theta[:, 1]

    def move(infections: Tensor, recoveries: Tensor) -> State:
        later = (infected + infections - recoveries).relu().clamp(max=500)
        return (susceptible - infections).clamp(0, 500), later

    shares = torch.linspace(0, 1, noise.shape[1] + 1).pow(1.5).diff()
    for step, kicks in zip(
        shares[:, None] * (time - previous), noise.permute(1, 2, 0), strict=True
    ):
        contact, recovery = beta * step, gamma * step
        s, i = move(contact * susceptible * infected / 2, recovery * infected / 2)
        means = torch.stack([contact * s * i, recovery * i])
        spreads = means.clamp(min=1e-12).sqrt() * (means > 1e-12)
        susceptible, infected = move(*(means + spreads * kicks))
    return infected, (time, susceptible, infected)


SIMULATORS = {"location_finding": locate, "pharmacokinetic": dose, "sir": infect}


class Step(nn.Module):
    """A copy of jidad's networks. Called with theta and the noise, it gives the InfoNCE loss."""

    def __init__(self, networks: Any, simulate: Callable[..., tuple[Tensor, State]]) -> None:
        super().__init__()
        policy, critic = networks.policy, networks.critic
        kind = LSTM if isinstance(policy.reader.encoder, ours.LSTM) else Attention
        self.encoder, self.critic_encoder = (
            kind(policy.reader.encoder),
            kind(networks.reader.encoder),
        )
        self.first, self.emit = _copy(policy.plan[...].reshape(1, -1)), _mlp(policy.mlp)
        self.history_mlp, self.theta_mlp = _mlp(critic.history_mlp), _mlp(critic.theta_mlp)
        self.simulate = simulate

    def forward(self, theta: Tensor, z: Tensor, noise: Tensor) -> Tensor:
        free, memory, state, pairs = self.first.expand(len(theta), -1), (), (), []
        for kicks in noise.unbind(dim=1):
            if pairs:
                memory = self.encoder.update(memory, pairs[-1])
                free = self.emit(self.encoder.summarise(memory))
            outcome, state = self.simulate(free, theta, kicks, state)
            pairs.append(torch.column_stack([free, outcome])[:, None])
        history = self.critic_encoder.update((), torch.cat(pairs, dim=1))
        scores = self.history_mlp(self.critic_encoder.summarise(history)) @ self.theta_mlp(z).T
        return functional.cross_entropy(scores, torch.arange(len(z))) - float(np.log(len(z)))
