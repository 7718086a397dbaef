libnbd = dependency('libnbd')
io_needs = [runtime, libnbd, dependency('libsystemd'), dependency('liburiparser')]
io = declare_dependency(
  dependencies: io_needs,
  link_with: static_library('io',
    'backing_range.cpp', 'command_queue.cpp', 'device_state.cpp', 'file_disk.cpp', 'identify.cpp',
    'local_file.cpp', 'member_lock.cpp', 'nbd_client.cpp',
    'open_disk.cpp', 'real_disk.cpp', 'remote_disk.cpp', 'sockets.cpp', 'sysfs.cpp', 'uri.cpp',
    'uri_syntax.cpp', 'discard_limits.cpp',
    dependencies: io_needs))
