"""The paper's experiments: metrics, anchors and reports."""
