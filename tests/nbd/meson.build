test('nbd',
  executable('nbd_test', 'client_test.cpp', 'fixture.cpp', 'wire_test.cpp',
    dependencies: [nbd_server, io_support]),
  protocol: 'gtest', suite: 'threaded', timeout: 300)
