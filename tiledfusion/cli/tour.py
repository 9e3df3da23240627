import click


@click.command()
def methods() -> None: ...
@click.command()
def demo() -> None: ...
