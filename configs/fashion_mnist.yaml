# A small ResNet from random weights, Fashion-MNIST's pixels and random pairs.
# Labels only draw the pairs and score the result.
seed_everything: 0
model:
  class_path: torchcp.tasks.ClusteringTask
  init_args:
    n_clusters: 10
    encoders:
      image:
        class_path: torchvision.models.ResNet
        init_args:
          block: torchvision.models.resnet.BasicBlock
          layers: [1, 1, 1, 1]
          num_classes: 64
    lr: 2.0e-3
    encoder_lr: 2.0e-3
    noise: 0
    cut_weight: 1
data:
  class_path: torchcp.data.TorchvisionDataModule
  init_args:
    name: FashionMNIST
    n_pairs: 5000
    batch_size: 128
    transform:
      - class_path: torchvision.transforms.v2.RGB
    augment:
      - class_path: torchvision.transforms.v2.RandomHorizontalFlip
      - class_path: torchvision.transforms.v2.RandomCrop
        init_args: {size: 28, padding: 3}
      - class_path: torchvision.transforms.v2.ColorJitter
        init_args: {brightness: 0.3, contrast: 0.3}
      - class_path: torchvision.transforms.v2.RandomErasing
        init_args: {p: 1, scale: [0.05, 0.15]}
trainer:
  max_epochs: 10
  num_sanity_val_steps: 0
  logger:
    class_path: CSVLogger
    init_args: {save_dir: runs, name: fashion_mnist}
  callbacks:
    - class_path: ModelCheckpoint
      init_args: {filename: last}
