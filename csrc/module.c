/* An empty Python module. It lets the import system find this library, whose plain C functions
 * are then called through ctypes (which releases the GIL) and from Numba. */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>

static struct PyModuleDef definition = {
    .m_base = PyModuleDef_HEAD_INIT,
    .m_name = "_native",
    .m_size = 0,
};

PyMODINIT_FUNC PyInit__native(void) { return PyModuleDef_Init(&definition); }
