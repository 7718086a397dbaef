experiment = executable('weft-experiment', 'main.cpp', 'plot.cpp', 'rig.cpp',
  dependencies: [simulator, model, drive_model])
test('reo-check', experiment, args: 'reo-check', timeout: 600)
