libnbd = dependency('libnbd')
io_needs = [base, dependency('liburing'), libnbd]
io = declare_dependency(
  dependencies: io_needs,
  link_with: static_library('io', 'buffer.cpp', 'loop.cpp', 'sync.cpp', 'task.cpp',
    'file_disk.cpp', 'footprint.cpp', 'helpers.cpp', 'nbd_client.cpp',
    'open_disk.cpp', 'real_disk.cpp', 'remote_disk.cpp', 'ring.cpp', 'sockets.cpp', 'uri.cpp',
    dependencies: io_needs))
