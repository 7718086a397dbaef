test('layout',
  executable('layout_test', 'balance_test.cpp', 'contract_test.cpp', 'model_test.cpp',
    'placement_test.cpp', dependencies: [model, gtest]),
  protocol: 'gtest', timeout: 600)
