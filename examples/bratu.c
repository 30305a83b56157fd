static char help[] = "The Bratu problem of bratu.py as a plain PETSc program, with no word of the plugin.\n\
  -lambda <0.5>, -da_grid_x <100>, -da_grid_y <100>\n\n";

/*
  mpicc examples/bratu.c -o bratu $(pkg-config --cflags --libs PETSc) -lm
  mpiexec -n 2 ./bratu -python -snes_type python -snes_python_type snes_nlkrylov.GCRO
*/

#include <petscdmda.h>
#include <petscsnes.h>

static PetscReal CellArea(const DMDALocalInfo *info)
{
  return 1.0 / ((PetscReal)(info->mx + 1) * (info->my + 1));
}

static PetscErrorCode Residual(DMDALocalInfo *info, PetscScalar **u, PetscScalar **f, PetscReal *lambda)
{
  PetscFunctionBeginUser;
  for (PetscInt j = info->ys; j < info->ys + info->ym; j++) {
    for (PetscInt i = info->xs; i < info->xs + info->xm; i++) {
      f[j][i] = 4 * u[j][i] - CellArea(info) * *lambda * PetscExpScalar(u[j][i]);
      if (i > 0) f[j][i] -= u[j][i - 1];
      if (j > 0) f[j][i] -= u[j - 1][i];
      if (i < info->mx - 1) f[j][i] -= u[j][i + 1];
      if (j < info->my - 1) f[j][i] -= u[j + 1][i];
    }
  }
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  DM                  grid;
  SNES                snes;
  Vec                 u;
  SNESConvergedReason reason;
  PetscReal           lambda = 0.5, maximum;

  PetscCall(PetscInitialize(&argc, &argv, NULL, help));
  PetscCall(PetscOptionsGetReal(NULL, NULL, "-lambda", &lambda, NULL));
  PetscCall(DMDACreate2d(PETSC_COMM_WORLD, DM_BOUNDARY_NONE, DM_BOUNDARY_NONE, DMDA_STENCIL_STAR, 100, 100, PETSC_DECIDE, PETSC_DECIDE, 1, 1, NULL, NULL, &grid));
  PetscCall(DMSetFromOptions(grid));
  PetscCall(DMSetUp(grid));
  PetscCall(DMDASNESSetFunctionLocal(grid, INSERT_VALUES, (PetscErrorCode(*)(DMDALocalInfo *, void *, void *, void *))Residual, &lambda));

  PetscCall(SNESCreate(PETSC_COMM_WORLD, &snes));
  PetscCall(SNESSetDM(snes, grid));
  PetscCall(SNESSetFromOptions(snes));
  PetscCall(DMCreateGlobalVector(grid, &u));
  PetscCall(SNESSolve(snes, NULL, u));

  PetscCall(SNESGetConvergedReason(snes, &reason));
  PetscCall(VecMax(u, NULL, &maximum));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%s, max u = %.12f\n", SNESConvergedReasons[reason], (double)maximum));

  PetscCall(VecDestroy(&u));
  PetscCall(SNESDestroy(&snes));
  PetscCall(DMDestroy(&grid));
  PetscCall(PetscFinalize());
  return reason < 0;
}
