test('layout',
  executable('layout_test', 'balance_test.cpp', 'contract_test.cpp', 'hard_disk_test.cpp',
    'model_test.cpp', 'placement_test.cpp', dependencies: [model, gtest]),
  protocol: 'gtest', timeout: 600)

layout_commands = []
foreach name : ['geometry_flags', 'geometry_json', 'layout_command', 'layout_picture', 'model_command']
  layout_commands += files('../../tools/weft' / name + '.cpp')
endforeach
test('layout-commands',
  executable('layout_command_test', 'command_test.cpp', layout_commands,
    dependencies: [array, model, gtest, dependency('nlohmann_json')]),
  protocol: 'gtest', timeout: 600)
