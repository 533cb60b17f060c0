# Retrieval on Pascal Sentences.
seed_everything: 0
model:
  class_path: torchcp.tasks.RetrievalTask
  init_args:
    hide_weight: 1
data:
  class_path: torchcp.data.PascalSentencesDataModule
  init_args:
    image_encoder: hf:facebook/dinov2-small
    text_encoder: hf:sentence-transformers/all-MiniLM-L6-v2
    val_fraction: 0.1
    batch_size: 128
trainer:
  max_epochs: 30
  num_sanity_val_steps: 0
  logger:
    class_path: CSVLogger
    init_args: {save_dir: runs, name: pascal_sentences}
  callbacks:
    - class_path: ModelCheckpoint
      init_args: {filename: best, monitor: val/map, mode: max}
    - class_path: ModelCheckpoint
      init_args: {filename: last}
