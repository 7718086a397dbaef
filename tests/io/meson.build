io_support = declare_dependency(
  dependencies: [io, gtest],
  link_with: static_library('io_support', 'support.cpp', dependencies: [io, gtest]))

test('io',
  executable('io_test', 'buffer_test.cpp', 'disk_test.cpp', 'hang_test.cpp', 'identify_test.cpp',
    'mounts_test.cpp', 'remote_test.cpp', 'ring_test.cpp', 'uri_test.cpp',
    dependencies: [io_support, system]),
  protocol: 'gtest', suite: 'threaded', timeout: 120)

test('heartbeat',
  executable('heartbeat_test', 'heartbeat_test.cpp', dependencies: [store, io_support]),
  protocol: 'gtest')
