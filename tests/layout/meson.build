test('layout',
  executable('layout_test', 'contract_test.cpp', dependencies: [layout, gtest]),
  protocol: 'gtest', timeout: 300)
