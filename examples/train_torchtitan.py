"""torchtitan's Llama 3 debug run, with Muon in place of AdamW.

In a checkout of torchtitan, which has the run's tokenizer and data, with this folder on PYTHONPATH:

torchrun --standalone --nproc-per-node 4 -m torchtitan.train --module train_torchtitan --config llama3_muon
"""

from torchtitan.models.llama3.config_registry import llama3_debugmodel
from torchtitan.trainer import Trainer

from canzona.torchtitan import OptimizersContainer


def llama3_muon() -> Trainer.Config:
    config = llama3_debugmodel()
    config.optimizer = OptimizersContainer.Config(
        name="muon",
        settings={"lr": 0.02, "weight_decay": 0.1},
        adamw={"lr": 8e-4, "betas": (0.9, 0.95)},
    )
    return config
