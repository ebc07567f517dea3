"""The paper's tools in integers: prediction, graphs, lifting and its entropy coder."""
