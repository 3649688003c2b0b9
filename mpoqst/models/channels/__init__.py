"""Channels as models. Each is held as its Choi state, whose layout `operators.choi` gives."""

from mpoqst.models.channels.chain import ChannelChain, RotatedTargetChannel, TargetChannel
from mpoqst.models.channels.convert import as_channel
from mpoqst.models.channels.dense import DenseChannel
from mpoqst.models.channels.transfer import TransferTrain, choi_state

__all__ = [
    "ChannelChain",
    "DenseChannel",
    "RotatedTargetChannel",
    "TargetChannel",
    "TransferTrain",
    "as_channel",
    "choi_state",
]
