from .writing import write_example as write_example
