test('store', executable('store_test', 'store_test.cpp', dependencies: [simulator, gtest]),
  protocol: 'gtest')
