isal = dependency('libisal')
code_needs = [base, dependency('boost'), isal]
code = declare_dependency(
  dependencies: code_needs,
  link_with: static_library('code',
    'catalog.cpp', 'code.cpp', 'diagonal.cpp', 'echelon.cpp', 'equations.cpp', 'field.cpp',
    'matrix.cpp', 'matrix_file.cpp', 'mirror.cpp', 'reed_solomon.cpp', 'solver.cpp', 'spidre.cpp',
    'tolerance.cpp', 'vertical.cpp', dependencies: code_needs))
