test('code',
  executable('code_test', 'code_test.cpp', 'plan_test.cpp', 'property_test.cpp',
    '../../tools/weft/plan_command.cpp', dependencies: [arithmetic, gtest],
    cpp_args: '-DWEFT_CODES_PAGE="@0@"'.format(meson.project_source_root() / 'docs/codes.md')),
  protocol: 'gtest', timeout: 600)
