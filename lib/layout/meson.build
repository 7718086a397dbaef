layout = declare_dependency(
  dependencies: base,
  link_with: static_library('layout',
    'anneal.cpp', 'arrangement.cpp', 'balance.cpp', 'designs.cpp', 'differences.cpp', 'domains.cpp',
    'family.cpp', 'finite_field.cpp', 'layout.cpp', 'pddl.cpp', 'prime.cpp', 'prime_groups.cpp',
    'rotated.cpp', 'score.cpp', 'strings.cpp',
    dependencies: base))
