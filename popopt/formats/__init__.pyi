from .native import read_native as read_native
from .project_writer import write_project as write_project
from .register_project import read_register as read_register
