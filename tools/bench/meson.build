subdir('shelf')

executable('weft-load', 'load.cpp', dependencies: [jobs, model])
