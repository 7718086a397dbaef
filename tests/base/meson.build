test('base', executable('base_test', 'base_test.cpp', dependencies: [base, gtest]), protocol: 'gtest')
