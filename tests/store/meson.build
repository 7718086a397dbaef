test('store', executable('store_test', 'elevator_test.cpp', 'store_test.cpp',
    dependencies: [simulator, gtest]),
  protocol: 'gtest')
