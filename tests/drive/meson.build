test('drive', executable('drive_test', 'drive_test.cpp', dependencies: [drive_model, gtest]),
  protocol: 'gtest')
