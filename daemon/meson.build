subdir('nbd')
