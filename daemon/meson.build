subdir('nbd')
subdir('kernel')
