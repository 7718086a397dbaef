test('engine',
  executable('engine_test', 'threads_test.cpp', dependencies: [jobs, model, io_support]),
  protocol: 'gtest', suite: 'threaded', timeout: 300)
