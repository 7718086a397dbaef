model_needs = [code, layout]
model = declare_dependency(
  dependencies: model_needs,
  link_with: static_library('model', 'forecast.cpp', 'geometry.cpp', 'geometry_choice.cpp',
    'hard_disks.cpp', 'rebuild_time.cpp', 'reliability.cpp', 'response.cpp',
    dependencies: model_needs))
