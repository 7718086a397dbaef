drive_model = declare_dependency(
  dependencies: base,
  link_with: static_library('drive_model', 'block_store.cpp', 'drive_model.cpp', 'mechanics.cpp',
    dependencies: base))

executable('weft-shelf', 'main.cpp', 'nbd_peer.cpp', 'served_drive.cpp', dependencies: drive_model)
