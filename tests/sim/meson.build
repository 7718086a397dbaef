simulator = declare_dependency(
  dependencies: jobs,
  link_with: static_library('simulator', 'sim_disk.cpp', 'world.cpp', dependencies: jobs))

test('lives',
  executable('lives_test', 'clients.cpp', 'scenario.cpp', 'seeds_test.cpp',
    dependencies: [simulator, gtest]),
  protocol: 'gtest', timeout: 1200)
