"""A class is graded, and graded again with nothing changed: python -m benchmarks.grading"""

from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.timing import AFFINE_SLS, seconds
from classroom import grades, hand_in, solved

NAME = "1-maps"
STUDENTS = 20


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        print(f"laying out the course: {seconds(*AFFINE_SLS, 'course', folder):.1f} s")
        course = Path(folder)
        for student in range(STUDENTS):
            hand_in(course, f"student {student}", NAME, solved(course, NAME))
        first, again = (seconds(*AFFINE_SLS, "grade", folder) for _ in range(2))
        assert [float(row["score"]) for row in grades(course).values()] == [80] * STUDENTS
    print(f"{STUDENTS} hand-ins: {first:.1f} s, and again {again:.1f} s ({again / first:.1%})")
