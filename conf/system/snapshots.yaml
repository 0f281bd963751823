# Your own states with their velocities, such as single cells. What is null is found from the file.
name: snapshots
eps: null # from the cells' speed and spread
path: null # a table, or an AnnData's .h5ad
columns: null # a table's columns of states,
velocities: null # and of their velocities, in the same order
basis: null # an AnnData's embedding, such as umap or pca
components: null # how many of its axes
layer: null # the key of its velocities
sigma: null # 1
