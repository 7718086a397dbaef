io_needs = [base, dependency('liburing')]
io = declare_dependency(
  dependencies: io_needs,
  link_with: static_library('io', 'buffer.cpp', 'loop.cpp', 'sync.cpp', 'task.cpp',
    'file_disk.cpp', 'footprint.cpp', 'helpers.cpp', 'open_disk.cpp', 'ring.cpp', 'sockets.cpp',
    'uri.cpp',
    dependencies: io_needs))
