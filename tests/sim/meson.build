simulator = declare_dependency(
  dependencies: jobs,
  link_with: static_library('simulator', 'meter.cpp', 'model.cpp', 'sim_disk.cpp', 'world.cpp',
    dependencies: jobs))

sim_test = executable('sim_test',
  'clients.cpp', 'clones_test.cpp', 'cuts_test.cpp', 'damage_test.cpp', 'identity_test.cpp', 'lives_test.cpp',
  'scenario.cpp', 'traffic_test.cpp',
  'bounds_test.cpp', 'counted_new.cpp', 'model_test.cpp', 'random_geometry.cpp',
  dependencies: [simulator, model, gtest])
# In parts, which run side by side.
foreach name, filter : {
  'sim-mixed': 'Lives.MixedFaults',
  'sim-lives': 'Lives.*-Lives.MixedFaults',
  'sim-cases': '-Lives.*',
}
  test(name, sim_test, args: '--gtest_filter=' + filter, protocol: 'gtest', timeout: 1200)
endforeach

keep_test = executable('keep_test',
  'counted_new.cpp', 'keep_test.cpp', 'oracle.cpp', 'troubles.cpp', 'troubles_test.cpp',
  dependencies: [simulator, gtest])
foreach name, filter : {
  'sim-oracle': 'Troubles.AllKinds',
  'sim-keep': '-Troubles.AllKinds',
}
  test(name, keep_test, args: '--gtest_filter=' + filter, protocol: 'gtest', timeout: 1200)
endforeach

sick_test = executable('sick_test',
  'clients.cpp', 'counted_new.cpp', 'random_geometry.cpp', 'sick_test.cpp', 'space_test.cpp',
  'tolerance_test.cpp', 'discard_test.cpp',
  dependencies: [simulator, model, gtest])
test('sim-sick', sick_test, protocol: 'gtest', timeout: 1200)

hard_disk_test = executable('hard_disk_test',
  'counted_new.cpp', 'format2_test.cpp', 'hard_disk_test.cpp', 'intent_log_test.cpp',
  'journal_end_test.cpp', 'upgrade_test.cpp',
  dependencies: [simulator, gtest])
test('sim-hard-disks', hard_disk_test, protocol: 'gtest', timeout: 1200)
