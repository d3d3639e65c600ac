project(
  'tunefield', 'c',
  version: '0.1.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.1',
  default_options: ['buildtype=release', 'c_std=gnu11'],
)

py = import('python').find_installation(pure: false)
cc = meson.get_compiler('c')
if cc.get_argument_syntax() == 'msvc'
  error('The kernels are GNU C. On Windows, build with MinGW-w64: see docs/install.md.')
endif
cython = find_program('cython')
openmp = dependency('openmp', required: get_option('openmp'))
libraries = [openmp, dependency('threads'), cc.find_library('m', required: false)]

# These let loops with sqrt and selects vectorize. Unlike -ffast-math they reorder no sum.
c_args = cc.get_supported_arguments(
  '-fno-math-errno', '-fno-trapping-math', '-ffp-contract=fast', '-fopenmp-simd',
)

# Vector instructions are chosen at load time. GCC before 12 and clang before 18 cannot test for a
# level of x86-64, so they test for single features. Those clangs do accept levels in target_clones,
# but never choose them, which is why the probe also asks for one by name.
probe = '''
  __attribute__((target_clones("@0@", "@1@", "default"))) static int twice(int x) { return 2 * x; }
  int main(void) { return twice(__builtin_cpu_supports("@2@")); }'''
if cc.links(probe.format('arch=x86-64-v4', 'arch=x86-64-v3', 'x86-64-v3'), name: 'clones by level')
  c_args += '-DTF_CLONE_LEVELS'
elif cc.links(probe.format('avx512f', 'avx2', 'avx2'), name: 'clones by feature')
  c_args += '-DTF_CLONE_FEATURES'
endif

if host_machine.system() == 'windows'
  # Python does not search PATH for MinGW's own libraries, so each module carries what it needs.
  add_project_link_arguments('-static', language: 'c')
endif

checked = get_option('checked') ? 'True' : 'False'
directives = [
  'language_level=3', 'wraparound=False', 'cdivision=True', 'autotestdict=False',
  'auto_pickle=False', 'boundscheck=' + checked, 'initializedcheck=' + checked,
]

# Each module is _core/NAME.pyx. Its vector loops are in _core/NAME_loops.c, if it has any.
kernels = [
  'cells',
  'chebyshev',
  'clusters',
  'colouring',
  'counts',
  'cuts',
  'edges',
  'envelope',
  'gains',
  'givens',
  'keys',
  'levels',
  'links',
  'multigrid',
  'products',
  'proximal',
  'regression',
  'residuals',
  'scales',
  'softplus',
  'streams',
  'stretch',
  'summaries',
  'threads',
  'whitening',
]
declarations = files(
  'src/tunefield/_core/keys.pxd',
  'src/tunefield/_core/levels.pxd',
  'src/tunefield/_core/links.pxd',
  'src/tunefield/_core/pointers.pxd',
  'src/tunefield/_core/products.pxd',
  'src/tunefield/_core/streams.pxd',
  'src/tunefield/_core/typedefs.pxd',
)

# Memory views are compiled once, not into every module, which halves the build's time.
utilities = custom_target(
  'utilities_c',
  output: '_cyutility.c',
  command: [cython, '-3', '--generate-shared', '@OUTPUT@'],
)
py.extension_module('_cyutility', utilities, subdir: 'tunefield/_core', install: true)

fs = import('fs')
foreach name : kernels
  loops = '_core' / name + '_loops.c'
  generated = custom_target(
    name + '_pyx',
    input: '_core' / name + '.pyx',
    output: name + '_pyx.c',
    depend_files: declarations,
    command: [
      cython, '--module-name', 'tunefield._core.' + name, '--shared', 'tunefield._core._cyutility',
      '-I', meson.current_source_dir() / 'src', '-X', ','.join(directives),
      '@INPUT@', '-o', '@OUTPUT@',
    ],
  )
  py.extension_module(
    name, [generated, fs.exists(loops) ? [loops] : []],
    c_args: c_args,
    include_directories: '_core',
    dependencies: libraries,
    subdir: 'tunefield/_core',
    install: true,
  )
endforeach

install_subdir('src/tunefield', install_dir: py.get_install_dir())
