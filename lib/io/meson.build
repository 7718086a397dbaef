libnbd = dependency('libnbd')
io_needs = [runtime, libnbd, dependency('liburiparser')]
io = declare_dependency(
  dependencies: io_needs,
  link_with: static_library('io',
    'backing_range.cpp', 'file_disk.cpp', 'nbd_client.cpp', 'open_disk.cpp', 'real_disk.cpp',
    'remote_disk.cpp', 'sockets.cpp', 'uri.cpp', 'uri_syntax.cpp',
    dependencies: io_needs))
