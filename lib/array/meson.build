arithmetic = declare_dependency(
  dependencies: plan,
  link_with: static_library('arithmetic', 'arithmetic.cpp', dependencies: plan))
