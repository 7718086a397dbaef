test('admin',
  executable('admin_test', 'default_cache_test.cpp', 'machine_memory_test.cpp',
    dependencies: [admin, io_support]),
  protocol: 'gtest')
