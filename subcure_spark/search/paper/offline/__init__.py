"""The paper's offline sample: k-means, the stratified draw, and nearest neighbours."""
