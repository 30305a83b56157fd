! The Bratu problem u'' + exp(u) = 0 with u(0) = u(1) = 0, whose maximum is 0.140539.
! A plain PETSc program, with no word of the plugin.
!
!   mpif90 -ffree-line-length-none examples/bratu_1d.F90 -o bratu_1d $(pkg-config --cflags --libs PETSc)
!   mpiexec -n 2 ./bratu_1d -python -snes_type python -snes_python_type snes_nlkrylov.GCRO

#include <petsc/finclude/petscsnes.h>

! PETSc 3.23 changed its enumerations from integers to derived types.
#if PETSC_VERSION_GE(3, 23, 0)
#define NUMBER(enumeration) enumeration%v
#else
#define NUMBER(enumeration) enumeration
#endif

module problem
  use petscsnes
  implicit none
  PetscInt, parameter :: n = 199
  PetscScalar, parameter :: source = 1.0d0/(n + 1)**2

contains

  subroutine residual(snes, u, f, laplacian, ierr)
    SNES :: snes
    Vec :: u, f
    Mat :: laplacian
    PetscErrorCode :: ierr

    PetscCall(VecCopy(u, f, ierr))
    PetscCall(VecExp(f, ierr))
    PetscCall(VecScale(f, -source, ierr))
    PetscCall(MatMultAdd(laplacian, u, f, f, ierr))
  end subroutine

  subroutine create_laplacian(laplacian, ierr)
    Mat :: laplacian
    PetscErrorCode :: ierr
    PetscInt :: first, last, row, column
    PetscScalar :: entry

    PetscCall(MatCreate(PETSC_COMM_WORLD, laplacian, ierr))
    PetscCall(MatSetSizes(laplacian, PETSC_DECIDE, PETSC_DECIDE, n, n, ierr))
    PetscCall(MatSetUp(laplacian, ierr))
    PetscCall(MatGetOwnershipRange(laplacian, first, last, ierr))
    do row = first, last - 1
      do column = max(row - 1, 0), min(row + 1, n - 1)
        entry = merge(2, -1, row == column)
        PetscCall(MatSetValue(laplacian, row, column, entry, INSERT_VALUES, ierr))
      end do
    end do
    PetscCall(MatAssemblyBegin(laplacian, MAT_FINAL_ASSEMBLY, ierr))
    PetscCall(MatAssemblyEnd(laplacian, MAT_FINAL_ASSEMBLY, ierr))
  end subroutine

end module

program main
  use problem
  implicit none
  SNES :: snes
  Mat :: laplacian
  Vec :: u, f
  SNESConvergedReason :: reason
  PetscInt :: place
  PetscReal :: maximum
  PetscErrorCode :: ierr
  character(len=80) :: line

  PetscCallA(PetscInitialize(ierr))
  PetscCallA(create_laplacian(laplacian, ierr))
  PetscCallA(MatCreateVecs(laplacian, u, f, ierr))

  PetscCallA(SNESCreate(PETSC_COMM_WORLD, snes, ierr))
  PetscCallA(SNESSetFunction(snes, f, residual, laplacian, ierr))
  PetscCallA(SNESSetFromOptions(snes, ierr))
  PetscCallA(SNESSolve(snes, PETSC_NULL_VEC, u, ierr))

  PetscCallA(SNESGetConvergedReason(snes, reason, ierr))
  PetscCallA(VecMax(u, place, maximum, ierr))
  write (line, '(a, i0, a, f14.12, a)') 'reason ', NUMBER(reason), ', max u = ', maximum, new_line('a')
  PetscCallA(PetscPrintf(PETSC_COMM_WORLD, line, ierr))

  PetscCallA(SNESDestroy(snes, ierr))
  PetscCallA(VecDestroy(u, ierr))
  PetscCallA(VecDestroy(f, ierr))
  PetscCallA(MatDestroy(laplacian, ierr))
  PetscCallA(PetscFinalize(ierr))
  if (NUMBER(reason) < 0) stop 1
end program
